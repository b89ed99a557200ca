"""What a campaign's captures say besides their samples: levels, replies, notes and settings.

Each function takes a capture's metadata, and passes over whatever in it is not a campaign's.
"""

from .columns import capture_columns
from .provenance import campaign_notes, campaign_settings

__all__ = ["campaign_notes", "campaign_settings", "capture_columns"]
