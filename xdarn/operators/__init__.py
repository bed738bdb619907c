"""The observation operator H: its protocol, the operators that xdarn provides, and H bound to a state.

`base` defines what an operator is, and is the place to start. `observing` applies one to a state and a table
of observations, and gives each analysis its `network`. The other modules are particular operators.
"""
