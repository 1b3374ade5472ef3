"""`EinsteinOperator`, and a file for each family of constructors."""
