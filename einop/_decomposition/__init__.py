"""`svd` and its relatives: check the request, pick a route, verify, restore the modes."""
