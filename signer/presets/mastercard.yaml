title: Mastercard (OAuth 1.0a)
engine: template
keys:
  rsa: {hash: [sha256], rsa_padding: [pkcs1]}
options:
  values:
    body_hash: "{payload|sha256|base64}"
    # Against RFC 5849, the values are not encoded before they are joined.
    parameters: "{query}&oauth_body_hash={body_hash}&oauth_consumer_key={key_id}&oauth_nonce={nonce}\
      &oauth_signature_method=RSA-SHA256&oauth_timestamp={timestamp}&oauth_version=1.0"
  payload_template: "{request_method}&{url|percent}&{parameters|sort_pairs|percent}"
  signature_template: "OAuth oauth_body_hash=\"{body_hash}\",oauth_consumer_key=\"{key_id}\",oauth_nonce=\"{nonce}\",\
    oauth_signature_method=\"RSA-SHA256\",oauth_timestamp=\"{timestamp}\",oauth_version=\"1.0\",oauth_signature=\"{signature|percent}\""
  headers_map: {signature: Authorization, timestamp: "", nonce: ""}
  url_form: no_query
  use_nonce: true
  reformat_json: false
unconfirmed:
  - {option: values, note: "the query as it is sent, as the Node signer has it; the Go and Java ones agree if all of it is encoded, or none"}
steps:
  - Make an RSA key, and add it to your project with a request from `sidesign csr KEY_URI --subject 'CN=Your project'`.
  - Give the consumer key that the portal shows as key_id.
starter: |
  key_id: your-consumer-key
  base_url: https://sandbox.api.mastercard.com  # production is https://api.mastercard.com
cases:
  - key: rsa
    key_id: ck
    time: 1700000000
    method: POST
    url: https://sandbox.api.mastercard.com/service?z=a%20b&a=1
    body: '{"a":1}'
    base: POST&https%3A%2F%2Fsandbox.api.mastercard.com%2Fservice&a%3D1%26oauth_body_hash%3DAVq9f1zFei3ZS3WQ8ErYCEJzkF7jPsXOvq5iJ2qX%2BGI%3D%26oauth_consumer_key%3Dck%26oauth_nonce%3DAAAAAAAAAAAAAAAA%26oauth_signature_method%3DRSA-SHA256%26oauth_timestamp%3D1700000000%26oauth_version%3D1.0%26z%3Da%2520b
    sends:
      Authorization: OAuth oauth_body_hash="AVq9f1zFei3ZS3WQ8ErYCEJzkF7jPsXOvq5iJ2qX+GI=",oauth_consumer_key="ck",oauth_nonce="AAAAAAAAAAAAAAAA",oauth_signature_method="RSA-SHA256",oauth_timestamp="1700000000",oauth_version="1.0",oauth_signature="%2B%2B%2F%2F"
