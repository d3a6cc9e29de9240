"""How a tensor crosses a cut: an image as its pixels, an activation in its own dtype or in fewer bits.

May import `splitcore` only.
"""
