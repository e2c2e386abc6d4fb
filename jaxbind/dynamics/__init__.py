"""The recurrent models, and the one loop that runs them."""
