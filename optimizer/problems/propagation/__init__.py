"""From places to gains: path loss, shadowing and fading between every user and every AP."""
