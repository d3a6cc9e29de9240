"""From a scenario to a problem. `building` calls the rest."""
