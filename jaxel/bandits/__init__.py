"""A log as a moment problem: checked once, merged, and padded for the device."""
