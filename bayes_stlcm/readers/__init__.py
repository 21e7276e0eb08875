"""From files, tables and rasters to ``Data`` and targets.

``sources`` gives a table of cells. ``finding`` works out its ``Layout``, which ``layout_file`` saves and loads.
``applying`` reads by that layout, and ``checking`` looks at the result. ``steps`` runs them in turn.
"""
