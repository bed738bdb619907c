"""Settings joined to kernels: the analysis line and the filters that go down it."""
