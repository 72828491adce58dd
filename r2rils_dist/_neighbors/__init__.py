"""What a list knows beyond the factors: which columns go together, what is in demand, and a row's history.

``blend.py`` states the score, and is all that a model needs. The other modules make its parts from a store.
"""

from .blend import Blend, BlendSettings, Mix, Terms

__all__ = ["Blend", "BlendSettings", "Mix", "Terms"]
