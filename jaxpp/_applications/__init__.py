"""Systems that point processes drive."""
