//! Networks of real routers in namespaces.
