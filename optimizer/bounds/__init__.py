"""Costs that no feasible plan can beat: each user's when alone, and from those the whole network's."""
