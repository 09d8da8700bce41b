"""Hold what the integer programs share. Only `model` imports SCIP, so import that late."""
