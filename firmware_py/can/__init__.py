"""Operations on CAN frames: bit fields, streams by ID, and the IDs that standards reserve."""
