"""Propagation: places on a plane, path loss (`path_loss_models` has the table), and the gains between users and APs."""
