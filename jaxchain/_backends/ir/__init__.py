"""The intermediate representation of one member's program, which compiled back ends share.

jaxpr -> graph of scalar operations (`translate`, `graph`) -> instruction lists (`blocks`).

It describes one member and no processor. A back end prints the instruction lists, decides where
values are kept, and supplies the loops that run the members.
"""
