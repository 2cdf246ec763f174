"""`gridseek sunspec`: an outside agent that lets Modbus clients steer its DERs."""
