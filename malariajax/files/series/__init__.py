"""From a tidy table to a panel: measurements by site and period, for climate and cases alike.

`forms` does this for a table. It takes the sites from `places`, the cells of each variable from
`strips`, the periods from `timeline`, their values from `gathering`, and the rules of the file's
source from `sources`. `choices` holds what the user has said.
"""
