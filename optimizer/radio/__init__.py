"""Propagation: places on a plane, the laws of path loss, and the gains between users and APs."""
