"""The solvers: labelled arguments in, a labelled result out."""
