from tests.analyst.campaign import campaign, desk, state

__all__ = ["campaign", "desk", "state"]
