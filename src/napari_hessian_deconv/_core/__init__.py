"""The mathematics: operators, functions, problems and solvers. Nothing here knows a setting."""
