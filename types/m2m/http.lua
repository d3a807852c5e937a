---@meta m2m.http
-- Definitions of the module m2m.http, for editors.

---HTTP and HTTPS requests that wait without blocking the loop.
---@class m2m.http
local http = {}

---What HTTPS trusts and shows. The files are PEM.
---@class m2m.http.Tls
---@field ca? string The file of the authorities to trust, in place of the system's.
---@field cert? string The file of the device's own certificate.
---@field key? string The file of its private key, if that is not in `cert`.
---@field name? string The name that the server's certificate must have; the URL's host by default.

---The options of `request`.
---@class m2m.http.RequestOptions
---@field method? string `GET` by default, or `POST` if there is a body.
---@field headers? table<string, string|number|(string|number)[]> By name. A list repeats the header.
---@field body? string Any bytes.
---@field timeout? number Seconds for the whole request, redirects included; 30 by default.
---@field tls? m2m.http.Tls For `https://`.
---@field max_body? integer The most bytes of the response's body, after decompression; 16 MiB by default.
---@field max_redirects? integer 10 by default. With 0, a redirect is returned as the response.

---A server's answer.
---@class m2m.http.Response
---@field status integer Such as 200 or 404.
---@field headers table<string, string> By name in lower case. The values of a repeated header are joined.
---@field body string Decompressed.

---Sends a request, and waits for the whole response. A status such as 404 is a response, not a failure.
---@param url string starts with `http://` or `https://`
---@param options? m2m.http.RequestOptions
---@return m2m.http.Response? response
---@return string? message
---@return string? code
function http.request(url, options) end

return http
