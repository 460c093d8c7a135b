module backend

go 1.19

require couponry v0.0.0

replace couponry => ../../clients/go
