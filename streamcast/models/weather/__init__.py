"""The view of the weather: runs -> sources -> one joint weather -> inputs -> networks."""
