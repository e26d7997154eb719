//! Reads OSPF packets out of capture files.
