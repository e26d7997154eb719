//! What a device's driver can do and is told, and the marks by which a later run knows what was changed.

pub mod device;
pub mod marks;
pub mod netdev;
pub mod shut;
pub mod steering;
