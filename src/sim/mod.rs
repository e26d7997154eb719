//! Networks of routers in virtual time.
