"""The COK2ST and REMOVEMULT programs and their files."""
