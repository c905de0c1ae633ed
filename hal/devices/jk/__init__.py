"""JK (Jikong) BMS boards. `uart` and `pb` describe the frames of the two wired protocols, and `bench` polls."""
