"""The portable definitions of the heavy steps, in the array API alone.

Every primitive takes a stack: one batch axis, followed by the filtered axes. A backend's kernel
of the same name takes the same arguments and gives the same answer.
"""
