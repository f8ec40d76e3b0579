"""Every moment of a plant, and a stand-in for it, from one recorded transient."""

from .source import TransientSource as TransientSource
