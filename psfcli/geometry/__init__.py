"""Where things are: sky and detector coordinates, zones, references and resampling."""
