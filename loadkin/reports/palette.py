"""The colours that the pages and the plots share."""

BLUE, GREY = "#2563a8", "#9aa3ae"
KIND_COLOURS = (BLUE, "#d9822b", "#3a9278", "#b5527d", "#7a68b8", "#8c6d46", "#4aa8c9", "#9a9a2e")


def kind_colour(number: int) -> str:
    """Returns the colour of a cluster, a day type or a method."""
    return KIND_COLOURS[number % len(KIND_COLOURS)]
