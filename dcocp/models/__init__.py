"""F with its gradient and Hessian, from pyadjoint's tape. No other room knows pyadjoint."""
