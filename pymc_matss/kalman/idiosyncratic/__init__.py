"""Models in which each series has states of its own, whose right covariance is the errors'.

    Y_t = D_t + Z_t A_t W' + Z°_t B_t + E_t     B_t = T°_t B_{t-1} + R°_t e°_t,  e°_t ~ MN(0, Q°_t, U_Y)

The collapse still leaves independent columns, under two filters: the r columns *inside* W's span
have the stacked state [A; B], and those *outside* it have B alone.
"""
