-- Drives headless Chromium through WebDriver, while this process's own loop goes on.

local cjson = require "cjson"
local raw = require "spec.support.raw"
local support = require "spec.support"
local uv = require "luv"

local browser = { TAB = "\u{e004}", ENTER = "\u{e007}" }

local ELEMENT = "element-6066-11e4-a52e-4f735466cecf"
local PATIENCE = 20
local LOOK_EVERY = 0.03 -- asking without a break would take the processor from the page

local function on_path(name)
  for folder in os.getenv("PATH"):gmatch "[^:]+" do
    if uv.fs_access(folder .. "/" .. name, "x") then return folder .. "/" .. name end
  end
end

--- Why no browser can be started, if none can.
function browser.obstacle()
  if os.getenv "M2M_SANITIZED" then return "Chromium is not run under the sanitizers" end
  if not (on_path "chromium" and on_path "chromedriver") then return "chromium and chromedriver are not on PATH" end
end

local Browser = {}
Browser.__index = Browser

function Browser:ask(method, path, body)
  local stream = raw.connect("tcp://127.0.0.1:" .. self.port)
  local text = method == "POST" and cjson.encode(body or {}):gsub('"args":{}', '"args":[]') or ""
  stream:send(("%s %s HTTP/1.1\r\nHost: 127.0.0.1:%d\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n%s")
    :format(method, self.session .. path, self.port, #text, text))
  local answer = support.eventually(function()
    local head, rest = stream.buffer:match "^(.-)\r\n\r\n(.*)$"
    return head and #rest >= tonumber(head:lower():match "content%-length:%s*(%d+)") and rest
  end, 2 * PATIENCE, true)
  stream:close()
  local value = cjson.decode(answer).value
  if type(value) == "table" and value.error then error(value.message, 0) end
  return value ~= cjson.null and value or nil
end

function Browser:devtools(command, params)
  self:ask("POST", "/goog/cdp/execute", { cmd = command, params = params })
end

local function capabilities(folder)
  local args = {
    "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
    "--disable-component-update", "--disable-sync", "--disable-dev-shm-usage", "--lang=en-US",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--user-data-dir=" .. folder .. "/profile",
  }
  if uv.getuid() == 0 then args[#args + 1] = "--no-sandbox" end
  return {
    ["goog:chromeOptions"] = { binary = on_path "chromium", args = args },
    ["goog:loggingPrefs"] = { browser = "SEVERE" },
  }
end

--- It outlives a test, since starting takes a while: call `quit`. Downloads land in its `folder`.
function browser.start()
  local folder = assert(uv.fs_mkdtemp(uv.os_tmpdir() .. "/m2m-browser-XXXXXX"))
  local self = setmetatable({ folder = folder, session = "/session" }, Browser)
  self.driver = assert(io.popen(("echo $$; unset LD_PRELOAD; TZ=UTC HOME='%s' exec chromedriver --port=0 2>/dev/null")
    :format(folder)))
  self.pid = self.driver:read "n"
  repeat self.port = assert(self.driver:read(), "chromedriver ended"):match "successfully on port (%d+)" until self.port
  self.session = "/session/" .. self:ask("POST", "", { capabilities = { alwaysMatch = capabilities(folder) } }).sessionId
  self:devtools("Browser.setDownloadBehavior", { behavior = "allow", downloadPath = folder })
  return self
end

function Browser:quit()
  pcall(self.ask, self, "DELETE", "")
  uv.kill(self.pid, "sigterm")
  self.driver:close()
  os.execute(("rm -rf '%s'"):format(self.folder))
end

function Browser:open(url)
  self:ask("POST", "/url", { url = url })
end

function Browser:back()
  self:ask("POST", "/back")
end

--- Runs a function's body in the page. It gets `arguments`, and may return a promise.
function Browser:run(script, ...)
  return self:ask("POST", "/execute/sync", { script = script, args = { ... } })
end

--- Waits until a script gives something true, and gives that.
function Browser:await(script, ...)
  local deadline = uv.hrtime() + PATIENCE * 1e9
  repeat
    local value = self:run(script, ...)
    if value then return value end
    local next_look = uv.hrtime() + LOOK_EVERY * 1e9
    support.eventually(function() return uv.hrtime() > next_look end)
  until uv.hrtime() > deadline
  error(("never held: %s\nin the page:\n%s"):format(table.concat({ script, ... }, " | "), self:text "body"), 2)
end

function Browser:text(selector)
  return self:run("return document.querySelector(arguments[0]).innerText", selector)
end

--- Waits for a visible element that holds the text.
function Browser:see(selector, text)
  return self:await([[return [...document.querySelectorAll(arguments[0])]
    .find((node) => node.checkVisibility() && node.innerText.includes(arguments[1]))]], selector, text or "")[ELEMENT]
end

function Browser:count(selector)
  return self:run("return document.querySelectorAll(arguments[0]).length", selector)
end

function Browser:click(selector, text)
  self:ask("POST", "/element/" .. self:see(selector, text) .. "/click")
end

function Browser:fill(selector, text)
  self:run("arguments[0].focus(); arguments[0].select()", { [ELEMENT] = self:see(selector) })
  self:devtools("Input.insertText", { text = text })
end

--- Types into whatever has the focus.
function Browser:press(keys)
  local actions = {}
  for key in keys:gmatch(utf8.charpattern) do
    table.move({ { type = "keyDown", value = key }, { type = "keyUp", value = key } }, 1, 2, #actions + 1, actions)
  end
  self:ask("POST", "/actions", { actions = { { type = "key", id = "keyboard", actions = actions } } })
end

--- The name that a screen reader would say for each element.
function Browser:labels(selector)
  local labels = {}
  local script = "return [...document.querySelectorAll(arguments[0])].filter((node) => node.checkVisibility())"
  for i, found in ipairs(self:run(script, selector)) do
    labels[i] = self:ask("GET", "/element/" .. found[ELEMENT] .. "/computedlabel")
  end
  return labels
end

function Browser:emulate(width, height, scheme)
  self:devtools("Emulation.setDeviceMetricsOverride",
    { width = width, height = height, deviceScaleFactor = 1, mobile = width < 600 })
  self:devtools("Emulation.setEmulatedMedia", { features = { { name = "prefers-color-scheme", value = scheme } } })
end

--- Takes the page's errors so far, but for requests that failed and a missing Chart.js.
function Browser:take_errors()
  local errors = {}
  for _, entry in ipairs(self:ask("POST", "/se/log", { type = "browser" })) do
    local is_expected = entry.source == "network" or entry.message:find "chart%.js' because its MIME type"
    if not is_expected then errors[#errors + 1] = entry.message end
  end
  return errors
end

return browser
