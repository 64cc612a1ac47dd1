"""Turn meters' values into members' energy: registers, estimates and submeters."""
