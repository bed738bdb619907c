"""Descriptions: what a model's files mean, said in TOML or in a dict.

`form` has the records that a description consists of, and `reading` makes them from the user's input. `known`
answers questions from the descriptions of common models, which are the files in the folder `models`.
A user's description is applied to the files by `xdarn.io.described`.
"""
