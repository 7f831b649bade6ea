"""How closely the axes and the MU followed their set points and the plan."""
