title: OAuth DPoP proof (RFC 9449)
engine: jws
keys: {ed25519: {}, p256: {}, p384: {}, p521: {}, rsa: {}}
options:
  jose_header: {typ: dpop+jwt, jwk: "{jwk}"}
  claims:
    jti: "{nonce}"
    iat: "{timestamp}"
    htm: "{request_method}"
    htu: "{url}"
    ath: "{authorization:DPoP?|sha256|base64url}"
    nonce: "{header:DPoP-Nonce?}"
  signature_to: header:DPoP
  url_form: no_query
steps:
  - Sign the call to the token endpoint. The token is then bound to this version of the key, so get a new one after a rotation.
  - "Sign each later call with its header Authorization: DPoP TOKEN."
  - After the error use_dpop_nonce, sign again with the server's DPoP-Nonce among the request's headers.
starter: |
  # The proof carries the public key, so there is no key_id.
  base_url: https://api.example.com
cases:
  - key: p256
    public_key: MFkwEwYHKoZIzj0CAQYIKoZIzj0DAQcDQgAEaxfR8uEsQkf4vOblY6RA8ncDfYEt6zOg9KE5RdiYwpZP40Li/hp/m47n60p8D54WK84zV2sxXs7LtkBoN79R9Q==
    time: 1700000000
    method: GET
    url: https://api.example.com/accounts?page=2
    headers: {Authorization: DPoP t-1}
    base: '{"alg":"ES256","typ":"dpop+jwt","jwk":{"crv":"P-256","kty":"EC","x":"axfR8uEsQkf4vOblY6RA8ncDfYEt6zOg9KE5RdiYwpY","y":"T-NC4v4af5uO5-tKfA-eFivOM1drMV7Oy7ZAaDe_UfU"}}.{"jti":"00000000-0000-4000-8000-000000000000","iat":1700000000,"htm":"GET","htu":"https://api.example.com/accounts","ath":"Rum8NHbJLqJPsXraxs2c2s_3o0pcdTEAeH2lopmE-DY"}'
