"""The map to explore in a browser. Bokeh draws its two figures; the page around them is plain HTML."""
