"""A network's certificate authority, and the files by which nodes enrol with it.

A node has two private keys: one signs its messages, and one admits it to the broker over TLS. It
makes both in its own folder, and hands over their public halves in a request. The `authority`
records them, issues a certificate (`certificates`), and writes new `bundles`. A bundle holds all of
one folder's public files, and installing it puts the waiting private keys to use.

Requests and bundles may travel by mail, so each has a fingerprint to compare by another channel
(`enrolment`). Once a node knows the authority, the bundle's signature serves instead, unless the
keys are post-quantum. Keys that are retired or revoked are kept, for judging old records.
"""
