"""A result as files for ParaView."""
