"""Events, alarms and health checks of the running radars."""
