"""The CPU that a miss and a write cost, in this build and in the last release."""
