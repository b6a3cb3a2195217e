"""Where a tile goes: to the scratch space as it is, or into the answer in its dtype."""
