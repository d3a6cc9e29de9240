"""How a tensor crosses a cut: an image as pixels or a file, an activation in its own dtype, in fewer bits or coded."""
