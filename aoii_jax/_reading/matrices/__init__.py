"""Square tables in every format: generators, probability matrices and weights."""
