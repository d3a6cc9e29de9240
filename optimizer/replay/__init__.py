"""The network over time. docs/time.md has the rules; begin at `network`.

world/       what no plan can change: arrivals, movement, shadowing and fading
stages/      the engine, and the stages that it takes requests through
network      both together, under the plan that is in force
modem_tails  the energy between transfers
tally        sums over the requests that have ended, in memory that does not grow

May import `problems` and what that may.
"""
