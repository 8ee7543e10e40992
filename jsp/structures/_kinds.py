from jsp.structures._binding import bind
from jsp.structures._structure import Structure

__all__ = ["Structure", "bind"]
