"""Private. The intermediate representation (IR): scalar operations, programs made of them, and their derivatives."""
