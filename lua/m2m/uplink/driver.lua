-- The uplink driver interface: what a protocol adds to an uplink. The uplink owns the outbox, policies,
-- reports, commands and statistics. A driver takes batches from it, says which were accepted or refused,
-- and hands in commands. spec/uplink/driver_spec.lua tests each. This file has no code.
--
-- One batch is open at a time. It keeps its id and its records, across restarts too, until the driver
-- accepts or refuses it. So a server that drops an id that it has seen stores each record once.
-- A record is a Message or a Response, in the format of uplink/records.lua.

---@alias m2m.OpenSession fun(settings: any, source: m2m.UplinkSource): m2m.UplinkSession?, string?, string?

---@class m2m.UplinkDriver
---@field name string heads its lines in the log; misuse is blamed on `NAME.uplink`
---@field options table<string, m2m.Expectation> besides those of every uplink
---@field configure fun(options: any): m2m.DriverSettings?, string?, string? checks how the options go
---together, and raises on misuse. It opens nothing, and `m2m check` calls it too.
---@field open m2m.OpenSession takes those settings, and does not fail because the server is away. If a
---reload fails, it is called again with the same settings.

---A driver adds its own fields.
---@class m2m.DriverSettings
---@field is_authenticated? boolean the server is, and so may restart and update the device
---@field max_record? integer bytes, on a link whose packets bound them

---A driver at work. No method may wait.
---@class m2m.UplinkSession
---@field on_due fun(self: m2m.UplinkSession) records may leave. Take them in a later job or task, so that
---those of one turn of the loop share a batch.
---@field connect_now fun(self: m2m.UplinkSession) sends and asks for commands, whatever the back-off
---@field status fun(self: m2m.UplinkSession): m2m.SessionStatus also after `close`
---@field close fun(self: m2m.UplinkSession) an open batch stays open

---@class m2m.SessionStatus
---@field is_connected boolean
---@field has_reached boolean the server has taken a request since `open`
---@field is_one_way? boolean the link has no replies, so none is worth waiting for
---@field problem? string nil while all is well
---@field max_reply? integer bytes of the largest record that the server has said it takes

---@class m2m.UplinkBatch
---@field id string
---@field records string[]
---@field marks? m2m.Marks if they were wanted, and all of its records have them

---@class m2m.BatchLimit
---@field size number bytes that the link takes at once
---@field measure fun(records: string[], marks: m2m.Marks?): integer bytes that these would take
---@field measures_marks? boolean the marks must be within `size` too, so `measure` gets them
---@field wants_marks? boolean a batch that has them may be left unsynced, until `sync_batch`

---The uplink, as its driver sees it. No method waits.
---@class m2m.UplinkSource
---@field secrets fun(self: m2m.UplinkSource): m2m.Secrets small values that are stored with the outbox
---@field new_id fun(self: m2m.UplinkSource): string an id that no batch has, for a request with no records
---@field has_due fun(self: m2m.UplinkSource): boolean
---@field next_batch fun(self: m2m.UplinkSource, limit: m2m.BatchLimit?): m2m.UplinkBatch?, string? the
---open batch, or else a new one; call it only while `has_due`. A new one is within the limit, unless its
---first record alone is not. It fails only if the disk does.
---@field accept fun(self: m2m.UplinkSource) the server has stored the open batch
---@field refuse fun(self: m2m.UplinkSource, reason: string, at: table<integer, true>?): true?, string? the
---open batch can never get through, and none of it is stored. The records at those positions are set aside.
---With none, its records come again in smaller batches, and one that is alone is set aside. After any other
---failure, call neither, and try again later.
---@field receive fun(self: m2m.UplinkSource, payload: m2m.Payload, caller: m2m.Caller): boolean runs each
---Message that has a ticket once, and its Response comes out as a record. It returns false if none could
---be started, and the server must then send them again.

---For a driver whose server can keep marks, which uplink/outbox/marks.lua explains. Others need none of it.
---@class m2m.UplinkSource
---@field sync_batch fun(self: m2m.UplinkSource) for a batch whose marks will not be stored after all
---@field open_id fun(self: m2m.UplinkSource): string? of the open batch
---@field doubt fun(self: m2m.UplinkSource) the reply to the open batch is lost
---@field is_in_doubt fun(self: m2m.UplinkSource): boolean if so, `reconcile` before the next batch
---@field reconcile fun(self: m2m.UplinkSource, marks: m2m.Marks, has_batch: boolean): true?, string? takes
---the server's marks. Unless `has_batch`, the server has promised never to store the open batch.

---@class m2m.Payload
---@field messages m2m.IncomingMessage[]
---@field responses m2m.Response[] to the device's own Messages
---@field kinds? table<integer, m2m.CommandKind> of its Messages, where their sender says

---@class m2m.IncomingMessage: m2m.Message
---@field body table with nested maps turned into keys with dots, as `records.flatten` does
---@field nested table the same, with its maps left as they are
---@field kind? m2m.CommandKind the uplink sets it, from `kinds`
