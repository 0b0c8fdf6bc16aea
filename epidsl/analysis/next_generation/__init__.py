"""The next-generation method: who is infected, which flows are new infections, and the matrices F and V."""
