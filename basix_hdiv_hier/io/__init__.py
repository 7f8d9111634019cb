"""Checkpoints, ParaView files, tables and pictures. Nothing here knows which equations."""
