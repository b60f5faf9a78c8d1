"""One area's network and its meters as functions of the state, h(x). Nothing here knows of a neighbour."""
