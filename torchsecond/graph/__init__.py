"""What an autograd graph says: the loss's terms, each parameter's uses, and each row's owner."""
