"""The feature family of a pretrained network: its weights come from a disk or a hub."""
